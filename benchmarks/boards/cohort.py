"""A simulated cohort with 12 covariates, and a referee for its paths that uses NumPy alone."""

from dataclasses import dataclass

import numpy as np

COVARIATES = 12
BLOCK = 10  # neighbouring variants, which have a correlation of 0.56
CODES = np.arange(256)[:, None] >> 2 * np.arange(4) & 3
CALLS = np.array([2, -1, 1, 0], np.int8)[CODES]  # in each byte of a .bed file


def random_bits(rng, shape, shares, digits):
    """Words whose bits are set with chance shares / 2**digits."""
    bits = np.zeros(shape, np.uint64)
    for digit in range(digits):
        fresh = rng.bit_generator.random_raw(shape)
        bits = np.where(shares >> digit & 1, bits | fresh, bits & fresh)
    return bits


def haplotype_bits(rng, n, p):
    """A line for each variant, with two bits for each sample. Allele frequencies run from 1/32 to 1/2."""
    blocks, words = -(-p // BLOCK), -(-n // 32)
    shares, shape = rng.integers(1, 17, (blocks, 1, 1)), (blocks, BLOCK, words)
    founder, copied = random_bits(rng, (blocks, 1, words), shares, 5), random_bits(rng, shape, 3, 2)
    return (founder & copied | random_bits(rng, shape, shares, 5) & ~copied).reshape(-1, words)[:p]


def bed_lines(rng, n, p):
    """The body of a .bed file in which 1 call in 128 is missing."""
    bits, low, one = haplotype_bits(rng, n, p), np.uint64(0x5555555555555555), np.uint64(1)
    first, second, missing = bits & low, bits >> one & low, random_bits(rng, bits.shape, 1, 7) & low
    words = (~(first | second) & low | missing) | (~(first & second) & low & ~missing) << one
    lines = words.view(np.uint8)[:, : -(-n // 4)].copy()
    lines[:, -1] &= 255 >> 2 * (-n % 4)
    return lines


def calls_of(lines, n):
    return CALLS.view(np.int32)[:, 0][lines].view(np.int8)[:, :n]


def imputed(calls):
    """A float line for each variant, with its mean in place of missing calls."""
    missing = calls < 0
    absent = np.count_nonzero(missing, axis=1)
    means = (calls.sum(axis=1) + absent) / (calls.shape[1] - absent)
    return np.where(missing, means[:, None], calls)


@dataclass
class Cohort:
    """``lines(variants)`` gives the ``width`` columns of each of those variants, as rows."""

    n: int
    variants: int
    width: int
    lines: object
    data: object
    causal: int = 500  # variants, which explain half of the variance that the covariates leave

    def __post_init__(self):
        rng = np.random.default_rng(1)
        self.covariates = np.asfortranarray(rng.normal(size=(self.n, COVARIATES)))
        causal = np.sort(rng.choice(self.variants, self.causal, replace=False))
        effects = rng.normal(size=(len(causal), 1)) + 0.5 * rng.normal(size=(len(causal), self.width)) * (
            self.width > 1
        )
        genetic = sum(effects[part].ravel() @ self.lines(causal[part]) for part in self.parts(np.arange(len(causal))))
        self.y = self.covariates @ rng.normal(0, 0.3, COVARIATES) + genetic / genetic.std() + rng.normal(size=self.n)
        self.penalty = np.append(np.zeros(COVARIATES), np.full(self.variants, np.sqrt(self.width)))

    def mean(self, eta):
        return eta

    def parts(self, variants):
        return np.array_split(variants, 1 + len(variants) * self.width * self.n // 2**21)

    def pulls(self, residuals, variants):
        """X'r / n over the penalty weight, with shape (variants, width, residuals)."""
        products = np.concatenate([self.lines(part) @ residuals for part in self.parts(variants)])
        return products.reshape(len(variants), self.width, -1) / (self.n * np.sqrt(self.width))

    def lambdas(self, rank):
        """100 lambdas, from the highest score of a variant, given the covariates alone, to the rank-th highest."""
        design = np.column_stack([np.ones(self.n), self.covariates])
        residual = self.y - design @ np.linalg.lstsq(design, self.y, rcond=None)[0]
        scores = np.sort(np.linalg.norm(self.pulls(residual[:, None], np.arange(self.variants))[..., 0], axis=1))
        return np.geomspace(scores[-1], scores[-rank], 100)

    def violation(self, lambdas, coefs, intercepts, every=1):
        """The worst KKT violation over lambda times the group's weight; for the covariates, over lambda.

        Of the variants that never enter, one in ``every`` is checked.
        """
        blocks = coefs[:, COVARIATES:].T.reshape(self.variants, self.width, -1)
        used = np.flatnonzero(blocks.any(axis=(1, 2)))
        eta = intercepts + self.covariates @ coefs[:, :COVARIATES].T
        for part in self.parts(used):
            eta += self.lines(part).T @ blocks[part].reshape(-1, len(lambdas))
        residuals = self.y[:, None] - self.mean(eta)
        checked = np.union1d(used, np.arange(0, self.variants, every))
        norms = np.linalg.norm(blocks[checked], axis=1, keepdims=True)
        misses = self.pulls(residuals, checked) / lambdas - blocks[checked] / np.where(norms > 0, norms, 1)
        free = np.vstack([self.covariates.T @ residuals, residuals.sum(axis=0)]) / (self.n * lambdas)
        return max((np.linalg.norm(misses, axis=1) - (norms[:, 0] == 0)).max(), np.abs(free).max())


def unphased(lines, n, causal=500):
    return Cohort(n, len(lines), 1, lambda variants: imputed(calls_of(lines[variants], n)), lines, causal)


def admixed(n, variants, ancestries):
    """Haplotypes whose ancestry is drawn again every 500 variants."""
    rng = np.random.default_rng(0)
    bits = haplotype_bits(rng, n, variants).view(np.uint8)
    alleles = np.unpackbits(bits, axis=1, count=2 * n).view(np.int8).reshape(variants, n, 2)
    origins = rng.integers(ancestries, size=(-(-variants // 500), n, 2), dtype=np.int8).repeat(500, axis=0)[:variants]
    wanted = np.arange(1, ancestries + 1, dtype=np.int8)[:, None]

    def lines(chosen):
        first, second = (alleles[chosen, None, :, h] * (origins[chosen, None, :, h] + 1) for h in range(2))
        return ((first == wanted).view(np.int8) + (second == wanted)).reshape(-1, n).astype(float)

    return Cohort(n, variants, ancestries, lines, (alleles.transpose(1, 0, 2), origins.transpose(1, 0, 2)))
