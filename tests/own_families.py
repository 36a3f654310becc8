"""Families as a user would write them."""

import numpy as np

import sparsekit as sk


class Huber(sk.families.Family):
    def __init__(self, delta=1.0):
        self.delta = delta

    def loss(self, y, eta, weights):
        size = np.abs(y - eta)
        inner = np.minimum(size, self.delta)
        return weights @ (inner * (size - inner / 2))

    def gradient(self, y, eta, weights):
        return weights * np.clip(eta - y, -self.delta, self.delta)

    def hessian(self, y, eta, weights):
        return weights * (np.abs(y - eta) <= self.delta)


class Gamma(sk.families.Family):
    def loss(self, y, eta, weights):
        return weights @ (y * np.exp(-eta) + eta - np.log(y) - 1)

    def gradient(self, y, eta, weights):
        return weights * (1 - y * np.exp(-eta))

    def hessian(self, y, eta, weights):
        return weights * y * np.exp(-eta)

    def inverse_link(self, eta):
        return np.exp(eta)


class Correlated(sk.families.Family):
    """Three Gaussian responses with correlated errors, so the Hessian is not diagonal."""

    PRECISION = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]])

    def loss(self, y, eta, weights):
        return weights @ ((eta - y) @ self.PRECISION * (eta - y)).sum(axis=1) / 2

    def gradient(self, y, eta, weights):
        return weights[:, None] * (eta - y) @ self.PRECISION

    def hessian(self, y, eta, weights):
        return np.outer(weights, np.abs(self.PRECISION).sum(axis=0))


class CorrelatedWithProduct(Correlated):
    def hessian_product(self, y, eta, weights, v):
        return weights[:, None] * v @ self.PRECISION
