"""A logistic group lasso path on the Wisconsin breast cancer data (Wolberg, Street and Mangasarian).

Ten measurements of cell nuclei each come as three columns: the mean, its standard error and the worst value.
"""

import numpy as np
from sklearn.datasets import load_breast_cancer

import sparsekit as sk

data = load_breast_cancer()
X, y = data.data, data.target_names[data.target]
measurement = np.tile([name.removeprefix("mean ") for name in data.feature_names[:10]], 3)
train, test = np.split(np.random.default_rng(0).permutation(len(y)), [400])

path = sk.grpnet(X[train], y[train], "binomial", groups=measurement, standardize=True)
accuracy = (path.predict(X[test], kind="class") == y[test, None]).mean(axis=0)

print(path)
print(f"\n{'lambda':>8}  {'held-out accuracy':>17}  enters")
seen: set[str] = set()
for lam, correct in zip(path.lambdas, accuracy, strict=True):
    if entering := sorted(set(path.active_groups(lam)) - seen):
        print(f"{lam:8.4f}  {correct:17.1%}  {', '.join(entering)}")
        seen.update(entering)
print(f"\nHeld-out accuracy at the last lambda: {accuracy[-1]:.1%}")
violation = path.verify(X[train], y[train]).max()
print(f"Verified from the data: no optimality condition is violated by more than {violation:.1e} of its penalty")
if violation > 1e-4:
    raise SystemExit("The certificate does not hold.")
