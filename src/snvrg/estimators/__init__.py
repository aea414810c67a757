"""scikit-learn's logistic regressions, solved by the method of `snvrg.minimize`."""

from snvrg.estimators.logistic import LogisticRegression
from snvrg.estimators.logistic_cv import LogisticRegressionCV
from snvrg.estimators.onnx import register_with_skl2onnx

register_with_skl2onnx(LogisticRegression, LogisticRegressionCV)

__all__ = ["LogisticRegression", "LogisticRegressionCV"]
