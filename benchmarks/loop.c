/* The recursive model's log-likelihood on [0, end] by one sequential loop. p = (mu, kappa, beta, alpha). */
#include <math.h>

double value(long n, const double *times, double end, const double *p) {
    const double mu = p[0], kappa = p[1], beta = p[2], alpha = p[3];
    double mass = 0, total = 0, previous = 0; /* mass: the offspring still to come */
    for (long i = 0; i < n; i++) {
        mass *= exp(-beta * (times[i] - previous));
        previous = times[i];
        const double log_rate = log(mu + beta * mass), offspring = kappa * exp(-alpha * log_rate);
        total += log_rate - offspring;
        mass += offspring;
    }
    return total + mass * exp(-beta * (end - previous)) - mu * end;
}

double value_and_gradient(long n, const double *times, double end, const double *p, double *gradient) {
    const double mu = p[0], kappa = p[1], beta = p[2], alpha = p[3];
    double mass = 0, total = 0, previous = 0, d_mass[4] = {0}, d_total[4] = {0};
    for (long i = 0;; i++) {
        const double gap = (i < n ? times[i] : end) - previous, decay = exp(-beta * gap);
        mass *= decay;
        for (int k = 0; k < 4; k++) d_mass[k] *= decay;
        d_mass[2] -= gap * mass;
        if (i == n) break;
        previous = times[i];
        const double rate = mu + beta * mass, log_rate = log(rate), inverse = 1 / rate;
        const double power = exp(-alpha * log_rate), offspring = kappa * power;
        const double direct_rate[4] = {1, 0, mass, 0}, direct_offspring[4] = {0, power, 0, -offspring * log_rate};
        for (int k = 0; k < 4; k++) {
            const double d_log_rate = (beta * d_mass[k] + direct_rate[k]) * inverse;
            const double d_offspring = direct_offspring[k] - alpha * offspring * d_log_rate;
            d_total[k] += d_log_rate - d_offspring;
            d_mass[k] += d_offspring;
        }
        total += log_rate - offspring;
        mass += offspring;
    }
    for (int k = 0; k < 4; k++) gradient[k] = d_total[k] + d_mass[k];
    gradient[0] -= end;
    return total + mass - mu * end;
}
