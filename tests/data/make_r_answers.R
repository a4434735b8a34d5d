# Makes simulated.csv and r_answers.json. Run in this folder: Rscript make_r_answers.R
# Needs Debian's r-cran-rms, r-cran-ordinal, r-cran-survival and r-cran-jsonlite.
suppressMessages({library(rms); library(ordinal); library(survival)})
set.seed(20)
n <- 240
d <- data.frame(id = rep(1:60, each = 4), x = round(rnorm(n), 3), g = rbinom(n, 1, 0.4),
                age = round(runif(n, 20, 70), 1), w = sample(1:3, n, TRUE))
latent <- 0.8 * d$x - 0.6 * d$g + ((d$age - 40) / 20)^2 + rnorm(60)[d$id] + rlogis(n)
d$y <- round(exp(latent / 2), 4)
d$grade <- findInterval(latent, c(-1, 0, 1, 2.5))
d$limit <- sample(c(0.4, 0.8, 1.5), n, TRUE)
d$end <- round(rexp(n, 0.2), 2)
d$dose <- ifelse(runif(n) < 0.3, 0, round(rexp(n), 3))
write.csv(d, "simulated.csv", row.names = FALSE, quote = FALSE)

slopes <- function(beta, V, loglik) {
  keep <- tail(seq_len(nrow(V)), length(beta))
  list(beta = unname(beta), beta_se = unname(sqrt(diag(as.matrix(V)))[keep]), loglik = loglik)
}
from_orm <- function(f, p) slopes(tail(coef(f), p), f$var, -f$deviance[length(f$deviance)] / 2)
out <- list(versions = sapply(c("rms", "ordinal", "survival"), packageDescription,
                              fields = "Version", simplify = FALSE))

# One lower limit, at 0.5. orm models P(Y >= y), so its loglog is our cloglog.
d$floored <- ifelse(d$y < 0.5, 0, d$y)
out$orm <- list(
  logit = from_orm(orm(floored ~ x + g, d, family = logistic, eps = 1e-10), 2),
  probit = from_orm(orm(floored ~ x + g, d, family = probit, eps = 1e-10), 2),
  cloglog = from_orm(orm(floored ~ x + g, d, family = loglog, eps = 1e-10), 2),
  loglog = from_orm(orm(floored ~ x + g, d, family = cloglog, eps = 1e-10), 2))
out$spline <- from_orm(orm(y ~ rcs(age, 4) + x, d, eps = 1e-10), 4)

robust <- robcov(lrm(grade ~ x + g, d, x = TRUE, y = TRUE, eps = 1e-10), d$id)
out$robcov <- unname(sqrt(diag(robust$var)))

# clm stands 1e5 for infinity, which the cauchit's tails notice, so that link is left out.
exact <- clm.control(gradTol = 1e-10)
for (link in c("logit", "probit", "loglog", "cloglog")) {
  f <- clm(factor(grade) ~ x + g, data = d, weights = w, link = link, control = exact)
  out$clm[[link]] <- c(slopes(f$beta, vcov(f), f$logLik),
                       list(alpha = unname(f$alpha), alpha_se = unname(sqrt(diag(vcov(f)))[1:4])))
}
f <- clm(factor(grade) ~ x + g, data = d, control = exact)
out$profile <- unname(confint(f))
out$drop1 <- drop1(f, test = "Chisq")$LRT[-1]

# Upper limits that differ by row; then lower limits, by turning time round.
km <- summary(survfit(Surv(pmin(y, end), y <= end) ~ 1, d))
out$kaplan_meier <- list(time = km$time, survival = km$surv, std_error = km$std.err)
km <- summary(survfit(Surv(100 - pmax(y, limit), y >= limit) ~ 1, d))
out$reverse_kaplan_meier <- list(value = 100 - km$time, under = km$surv)
cox <- coxph(Surv(pmin(y, end), y <= end) ~ x + g, d)
out$cox <- list(beta = unname(coef(cox)), beta_se = unname(sqrt(diag(vcov(cox)))))
out$concordance <- concordance(Surv(pmin(y, end), y <= end) ~ x, d)$concordance

for (column in c("age", "dose")) for (rows in c(60, 240)) for (count in 3:7) {
  knots <- rcspline.eval(d[[column]][1:rows], nk = count, knots.only = TRUE)
  out$knots <- c(out$knots, list(list(column = column, rows = rows, count = count, knots = knots)))
}
jsonlite::write_json(out, "r_answers.json", digits = 12, auto_unbox = TRUE, pretty = TRUE)
