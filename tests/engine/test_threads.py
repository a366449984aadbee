from contextvars import copy_context

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

import sosboost
from sosboost.compute.threads import budget


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_one_job_limits_blas_for_the_call_only():
    seen = []

    def watch(image, sigma):
        seen.append(blas_threads())
        return image

    sosboost.denoise(np.eye(16), 0.1, denoiser=watch)  # loads every library
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        sosboost.denoise(np.eye(16), 0.1, denoiser=watch, jobs=1)
        assert seen[-1] <= {1}
        assert blas_threads() == before


def test_overlapping_budgets_give_blas_its_threads_back():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with budget(1):  # It loads SciPy's BLAS.
        pass
    with threadpool_limits(2, "blas"):
        first, second = budget(1), budget(1)
        one, other = copy_context(), copy_context()
        one.run(first.__enter__), other.run(second.__enter__)
        one.run(first.__exit__, None, None, None)
        assert counts() == {1}
        other.run(second.__exit__, None, None, None)
        assert counts() == {2}
