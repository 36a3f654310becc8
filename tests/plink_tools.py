"""Runs PLINK 2 itself, for the tests that compare with it."""

import shutil
import subprocess

import numpy as np
import pytest

needs_plink2 = pytest.mark.skipif(shutil.which("plink2") is None, reason="plink2 is not installed")


def plink2(*arguments):
    command = ["plink2", *map(str, arguments), "--threads", "1", "--memory", "640"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    assert done.returncode == 0, done.stdout + done.stderr


def plink_sums(weights, *cohort):
    """The sums of the manual's command, which PLINK prints to six digits."""
    plink2(*cohort, "--score", weights, "header-read", "cols=+scoresums", "--out", weights)
    return np.loadtxt(f"{weights}.sscore", usecols=-1, encoding="latin-1")
