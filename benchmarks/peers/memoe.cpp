// The MEMoE with a random intercept, for TMB to integrate by its own Laplace approximation.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(response);
  DATA_MATRIX(design);
  DATA_MATRIX(subject_design);
  DATA_IVECTOR(subject);
  PARAMETER_MATRIX(beta);
  PARAMETER_MATRIX(alpha);  // log-odds against the first expert
  PARAMETER_VECTOR(log_sigma);
  PARAMETER_VECTOR(kappa);
  PARAMETER(log_sd_u);
  PARAMETER_VECTOR(u);

  vector<Type> expected_u = subject_design * kappa;
  vector<Type> sigma = exp(log_sigma);
  matrix<Type> fixed = design * beta;
  matrix<Type> log_odds = design * alpha;

  Type log_joint = dnorm(u, expected_u, exp(log_sd_u), true).sum();
  for (int row = 0; row < response.size(); row++) {
    Type own = response(row) - u(subject(row));
    Type numerator = dnorm(own, fixed(row, 0), sigma(0), true);
    Type denominator = 0;
    for (int other = 0; other < alpha.cols(); other++) {
      Type term = dnorm(own, fixed(row, other + 1), sigma(other + 1), true);
      numerator = logspace_add(numerator, log_odds(row, other) + term);
      denominator = logspace_add(denominator, log_odds(row, other));
    }
    log_joint += numerator - denominator;
  }
  return -log_joint;
}
