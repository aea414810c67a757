"""Run scikit-learn's own tests of logistic regression on our classes, from its installed copy.

    python scripts/check_estimators.py [PYTEST'S OPTIONS]

The tests' module gets our classes in place of its own. Nothing else of scikit-learn is changed.
"""

import sys

import pytest
from sklearn import linear_model

from snvrg import estimators

MODULE = "sklearn.linear_model.tests.test_logistic"


class OurClasses:
    def pytest_collection(self) -> None:
        """The module must find them as it is imported, since its parameters hold estimators."""
        self._theirs = {name: getattr(linear_model, name) for name in estimators.__all__}
        vars(linear_model).update({name: getattr(estimators, name) for name in self._theirs})

    def pytest_collection_finish(self) -> None:
        vars(linear_model).update(self._theirs)


if __name__ == "__main__":
    options = ["--pyargs", MODULE, "-q", "-o", "addopts=", "-p", "no:cacheprovider"]
    sys.exit(pytest.main([*options, *sys.argv[1:]], plugins=[OurClasses()]))
