import os
import stat

import numpy as np
import pytest

import sparsekit as sk

X = np.random.default_rng(0).normal(size=(20, 2))


@pytest.mark.skipif(os.name != "posix", reason="needs modes and pipes")
def test_a_file_keeps_its_mode_and_a_pipe_is_refused(tmp_path):
    path, file, pipe = sk.grpnet(X, X[:, 0]), tmp_path / "path.npz", tmp_path / "pipe"
    for mode in (0o600, 0o664):
        file.touch()
        file.chmod(mode)
        path.save(file)
        assert stat.S_IMODE(file.stat().st_mode) == mode
    os.mkfifo(pipe)
    with pytest.raises(ValueError, match="not a regular file"):
        path.save(pipe)
    assert pipe.is_fifo() and len(list(tmp_path.iterdir())) == 2


@pytest.mark.skipif(not hasattr(np.dtypes, "StringDType"), reason="needs NumPy 2")
def test_labels_of_any_length_are_saved(tmp_path):
    labels, matrix = np.array(["no", "yes"], np.dtypes.StringDType()), sk.matrix.Dense(X)
    matrix.feature_names = labels
    sk.grpnet(matrix, np.tile(labels, 10), "binomial", groups=labels).save(tmp_path / "path.npz")
    path = sk.load(tmp_path / "path.npz")
    assert path.groups.tolist() == path.classes.tolist() == path.feature_names.tolist() == ["no", "yes"]
