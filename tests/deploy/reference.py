"""The optimum of a lasso, according to scikit-learn."""

import numpy as np
from sklearn.linear_model import Lasso


def lasso_objective(F, b, gamma, intercept=False):
    model = Lasso(gamma / len(b), fit_intercept=intercept, tol=1e-12, max_iter=10**6).fit(F, b)
    return np.sum((model.predict(F) - b) ** 2) / 2 + gamma * np.abs(model.coef_).sum()
