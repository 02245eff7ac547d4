# Usage: Rscript time_peer.R tmb|flexmix|lme4 DATA.csv, in a folder that holds memoe.cpp.
# Prints the fit's seconds and log-likelihood. Reading and compiling are not timed.
arguments <- commandArgs(TRUE)
visits <- read.csv(arguments[2])
terms <- paste0("x", 1:5)

if (arguments[1] == "tmb") {
  if (!file.exists(TMB::dynlib("memoe"))) TMB::compile("memoe.cpp", "-O2", framework = "TMBad")
  dyn.load(TMB::dynlib("memoe"))
  w <- model.matrix(~ w2 + w3 + w4, visits[match(sort(unique(visits$id)), visits$id), ])
  inputs <- list(response = visits$y, design = as.matrix(visits[terms]), subject_design = w,
                 subject = visits$id)
}
suppressMessages(library(c(tmb = "TMB", flexmix = "flexmix", lme4 = "lme4")[[arguments[1]]],
                         character.only = TRUE))

fits <- list(
  tmb = function() {  # one random start, then standard errors
    initial <- list(beta = matrix(rnorm(15), 5, 3), alpha = matrix(0, 5, 2),
                    log_sigma = rep(1.5, 3), kappa = numeric(4), log_sd_u = 1,
                    u = numeric(nrow(w)))
    objective <- MakeADFun(inputs, initial, random = "u", DLL = "memoe", silent = TRUE)
    optimum <- nlminb(objective$par, objective$fn, objective$gr,
                      control = list(iter.max = 500, eval.max = 800))
    sdreport(objective)
    -optimum$objective
  },
  flexmix = function() {  # one start, no standard errors
    gate <- FLXPmultinom(reformulate(c("0", terms)))
    flexmix(reformulate(c("0", terms), "y"), visits, k = 3, concomitant = gate)@logLik
  },
  lme4 = function() {
    formula <- reformulate(c("0", terms, "w2", "w3", "w4", "(1 | id)"), "y")
    logLik(lmer(formula, visits, REML = FALSE))[1]
  }
)
if (arguments[1] == "lme4") invisible(fits$lme4())  # its first call loads methods
set.seed(1)
seconds <- system.time(value <- fits[[arguments[1]]]())[["elapsed"]]
cat("\n", seconds, format(value, nsmall = 3), "\n")
