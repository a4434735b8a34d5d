# Simulates groups.csv, and writes ordinal::clmm's answers for it. Run in this folder.
library(ordinal)
set.seed(13)
id <- rep(1:60, sample(1:7, 60, replace = TRUE))
d <- data.frame(id = id, x = round(rnorm(length(id)), 3), arm = rbinom(60, 1, 0.5)[id])
latent <- d$x - 0.7 * d$arm + 1.3 * rnorm(60)[id] + rlogis(length(id))
d$y <- pmin(pmax(round(latent), -1), 4)  # -1 stands for "under 0"
d$w <- sample(1:3, length(id), replace = TRUE)
write.csv(d, "groups.csv", row.names = FALSE)

answers <- function(link, weighted) {
  d$times <- if (weighted) d$w else 1
  m <- clmm(factor(y) ~ x + arm + (1 | id), data = d, weights = times, link = link, nAGQ = 25,
            control = clmm.control(rel.tol = 1e-14, gradTol = 1e-8))
  se <- sqrt(diag(vcov(m)))
  list(link = link, weighted = weighted, loglik = m$logLik, alpha = unname(m$alpha),
       beta = unname(m$beta), alpha_se = unname(se[names(m$alpha)]),
       beta_se = unname(se[names(m$beta)]), group_sd = unname(m$ST$id[1, 1]))
}
fits <- list(answers("logit", FALSE), answers("probit", FALSE), answers("logit", TRUE))
writeLines(jsonlite::toJSON(fits, digits = 10, auto_unbox = TRUE, pretty = TRUE), "group_answers.json")
