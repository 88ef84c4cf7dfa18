"""A fit's Gaussian for one study as dense matrices, and the textbook formulas on them."""

import numpy as np
from scipy import stats


class DenseGaussian:
    def __init__(self, fit, study, center=None, scale=None):
        estimates = fit["estimates"]
        loadings, noise = estimates["shared_loadings"].values, estimates["noise_variance"].values
        if study is not None:
            own = estimates[study]
            loadings = np.hstack([loadings, own["specific_loadings"].values])
            noise = own["noise_variance"].values
            center = own["center"].values if center is None else center
            scale = own["scale"].values if scale is None else scale
        self.mean, self.loadings = center, scale[:, None] * loadings
        self.covariance = np.outer(scale, scale) * (loadings @ loadings.T + np.diag(noise))

    def log_likelihood(self, sample):
        seen = ~np.isnan(sample)
        normal = stats.multivariate_normal(self.mean[seen], self.covariance[np.ix_(seen, seen)])
        return normal.logpdf(sample[seen])

    def scores(self, sample):
        seen = ~np.isnan(sample)
        inner = self.covariance[np.ix_(seen, seen)]
        return self.loadings[seen].T @ np.linalg.solve(inner, (sample - self.mean)[seen])

    def predict(self, sample, targets, level=0.95):
        """Three rows: estimate, lower and upper."""
        seen = ~np.isnan(sample)
        seen[targets] = False
        cross = self.covariance[np.ix_(seen, targets)]
        slopes = np.linalg.solve(self.covariance[np.ix_(seen, seen)], cross)
        mean = self.mean[targets] + (sample - self.mean)[seen] @ slopes
        variance = np.diag(self.covariance)[targets] - np.sum(slopes * cross, axis=0)
        # The sample's own residuals, against those that the model expects, scale its intervals.
        inverse = np.linalg.inv(self.covariance[np.ix_(seen, seen)])
        noise = np.diag(self.covariance - self.loadings @ self.loadings.T)[seen]
        residuals = noise * (inverse @ (sample - self.mean)[seen])
        dof = 8 + noise @ np.diag(inverse)
        variance *= (8 + np.sum(residuals**2 / noise)) / dof
        return np.array([mean, *stats.t.interval(level, dof, mean, np.sqrt(variance))])
