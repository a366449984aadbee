"""The import paths that the manual lists keep working."""

from pkgutil import resolve_name

import pytest

NAMES = {
    "sosboost": "NoiseModel SosboostError boost denoise estimate_noise load_noise "
    "share_disagreement tau_star",
    "sosboost.errors": "SosboostError UsageError ImageError DenoiserError DivergenceError "
    "SosboostWarning NoiseWarning SigmaWarning SceneWarning DefectWarning SettingWarning",
    "sosboost.denoisers.contract": "Denoiser ImageContext configure setting",
    "sosboost.boosting.frozen": "ksvd_filter_matrix",
}


@pytest.mark.parametrize("module", NAMES)
def test_a_public_module_has_its_names(module):
    assert all(callable(resolve_name(f"{module}:{name}")) for name in NAMES[module].split())
