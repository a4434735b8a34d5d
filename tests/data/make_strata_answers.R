# Writes strata.csv, which is simulated, and strata_answers.json. Run it in this folder.
# clm(nominal = ~ lab) gives each lab thresholds of its own, which is the model with strata.
library(ordinal)

set.seed(13)
n <- 360
data <- data.frame(lab = sample(c("a", "b", "c"), n, TRUE), w = sample(1:3, n, TRUE))
data$x <- round(rnorm(n) + (data$lab == "b") / 2, 3)
data$treated <- rbinom(n, 1, 0.4)
data$exposure <- round(rnorm(n) / 3, 3)
latent <- 0.8 * data$x - 0.6 * data$treated + data$exposure + rlogis(n)
cuts <- list(a = c(-1.5, -0.5, 0.5, 1.5), b = c(-0.4, 0.1, 1.4, 2.2), c = c(-2, 0, 0.4, 1))
data$grade <- mapply(function(value, lab) 1 + sum(value > cuts[[lab]]), latent, data$lab)
write.csv(data, "strata.csv", row.names = FALSE)

numbers <- function(x) paste0("[", paste(sprintf("%.12g", x), collapse = ", "), "]")
answer <- function(link) {
  fit <- clm(ordered(grade) ~ x + treated + offset(exposure), nominal = ~lab, data = data,
             weights = w, link = link, control = clm.control(gradTol = 1e-10))
  # Each lab's thresholds are the first lab's plus its own differences.
  L <- kronecker(cbind(1, diag(3)[, -1]), diag(4))
  V <- vcov(fit)
  sprintf(
    '"%s": {"loglik": %.12g,\n "beta": %s,\n "beta_se": %s,\n "alpha": %s,\n "alpha_se": %s}',
    link, fit$logLik, numbers(fit$beta), numbers(sqrt(diag(V))[13:14]),
    numbers(L %*% fit$alpha), numbers(sqrt(diag(L %*% V[1:12, 1:12] %*% t(L))))
  )
}
answers <- sapply(c("logit", "probit", "loglog", "cloglog"), answer)
writeLines(c("{", paste(answers, collapse = ",\n"), "}"), "strata_answers.json")
