// The space-time model as a TMB program, for benchmarks/at_scale.py. Arrays are areas by periods.
//
//   eta = x' beta_t + own + spatial
//
// Each term is a random walk, and the spatial one has a simultaneous autoregression across the
// areas. With one period it is the spatial Fay-Herriot model, which has no own term.
#include <TMB.hpp>

template <class Type>
Type independent_walks(matrix<Type> walks, Type first, Type step) {
  Type loss = 0;
  for (int k = 0; k < walks.rows(); k++) {
    loss -= dnorm(walks(k, 0), Type(0), exp(first), true);
    for (int t = 1; t < walks.cols(); t++)
      loss -= dnorm(walks(k, t), walks(k, t - 1), exp(step), true);
  }
  return loss;
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(y);
  DATA_MATRIX(precision);  // 1 / se^2 with one period, and otherwise the binomial's trials
  DATA_MATRIX(x);
  DATA_SPARSE_MATRIX(Q0);  // the spatial precision is Q0 + rho Q1 + rho^2 Q2
  DATA_SPARSE_MATRIX(Q1);
  DATA_SPARSE_MATRIX(Q2);
  DATA_VECTOR(roots);  // the eigenvalues of the neighbours' weights, for the determinant
  PARAMETER_MATRIX(eta);
  PARAMETER_MATRIX(spatial);
  PARAMETER_MATRIX(beta);
  PARAMETER_VECTOR(log_sd);
  PARAMETER(free_rho);

  Type rho = tanh(free_rho), loss = 0;
  Eigen::SparseMatrix<Type> Q = Q0 + rho * Q1 + rho * rho * Q2;
  int areas = y.rows(), periods = y.cols();
  loss -= Type(periods) * log(Type(1) - rho * roots).sum();
  auto field = [&](vector<Type> u, Type log_scale) {
    return (u * (Q * u.matrix()).array()).sum() / exp(2 * log_scale) / 2 + Type(areas) * log_scale;
  };
  matrix<Type> rest = eta;
  for (int k = 0; k < areas; k++)
    for (int t = 0; t < periods; t++) {
      rest(k, t) -= beta(0, t) + beta(1, t) * x(k, t);
      if (periods == 1)
        loss -= dnorm(y(k, t), eta(k, t), 1 / sqrt(precision(k, t)), true);
      else
        loss -= dbinom_robust(y(k, t), precision(k, t), eta(k, t), true);
    }
  if (periods == 1) return loss + field(rest.col(0), log_sd(0));

  for (int t = 0; t < periods; t++) {
    vector<Type> step = spatial.col(t);
    if (t) step -= vector<Type>(spatial.col(t - 1));
    loss += field(step, log_sd(t > 0));
    for (int j = 0; t && j < 2; j++)
      loss -= dnorm(beta(j, t), beta(j, t - 1), exp(log_sd(4 + j)), true);
  }
  return loss + independent_walks(matrix<Type>(rest - spatial), log_sd(2), log_sd(3));
}
