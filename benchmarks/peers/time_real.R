# Usage: Rscript time_real.R lcmm DATA.csv, or Rscript time_real.R poisson|binomial DATA.csv FORMULA.
# Prints the median seconds of one fit, and the median log-likelihood.
arguments <- commandArgs(TRUE)
visits <- read.csv(arguments[2])

if (arguments[1] == "lcmm") {
  suppressMessages(library(lcmm))
  one <- hlme(log_bili ~ years + age, random = ~ years, subject = "id", data = visits)
  fit <- function() {  # one random start from the one-class fit, which is not timed
    hlme(log_bili ~ years + age, random = ~ years, subject = "id", data = visits, ng = 3,
         mixture = ~ years, classmb = ~ female, B = random(one), verbose = FALSE)$loglik
  }
} else {
  suppressMessages(library(lme4))
  fit <- function() logLik(glmer(as.formula(arguments[3]), visits, arguments[1], nAGQ = 25))[1]
  invisible(fit())  # its first call loads methods
}
set.seed(1)
runs <- replicate(5, c(system.time(value <- fit())[["elapsed"]], value))
cat("\n", median(runs[1, ]), format(median(runs[2, ]), nsmall = 3), "\n")
