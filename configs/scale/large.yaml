# Sized for a GPU or a cluster: 10^10 to 10^12 simulated events, or about a million fits.
accelerator: true  # warn if JAX has only the CPU
paths: {replicates: 1048576}
intensity: {replicates: 131072}
mean: {replicates: 1048576}
lln: {replicates: 262144, horizons: [300, 1000, 3000, 10000, 30000, 100000, 300000, 1000000]}
recovery: {replicates: 65536, horizons: [250, 1000, 4000, 16000]}
