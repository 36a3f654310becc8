"""Each board holds workloads, a referee, and the calls that sparsekit and its peers are timed on."""
