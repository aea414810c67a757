"""scikit-learn's logistic regressions, solved by the method of `snvrg.minimize`."""

from snvrg.estimators.logistic import LogisticRegression
from snvrg.estimators.logistic_cv import LogisticRegressionCV

__all__ = ["LogisticRegression", "LogisticRegressionCV"]
