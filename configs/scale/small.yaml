# Each experiment finishes within two minutes on two cores.
paths: {replicates: 2000}
intensity: {replicates: 128}
mean: {replicates: 2000}
lln: {replicates: 2000, horizons: [300, 1000, 3000, 10000, 30000, 100000, 300000]}
recovery: {replicates: 500, horizons: [250, 500, 1000]}
