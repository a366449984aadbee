"""What the options say of a picture's noise: a sigma, a profile, a rectangle, or nothing."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from sosboost.blocks.stack import NoisyStack
from sosboost.boosting.method import Method
from sosboost.channels.grouping import Group, groups_among
from sosboost.compute.frames import Stack, miniature, sampled
from sosboost.engine.planning.fingerprint import files_of
from sosboost.engine.planning.plan import Job
from sosboost.engine.planning.request import ImageOptions, NoiseProfile
from sosboost.engine.results.records import Fields
from sosboost.engine.results.viewing import Box, Orientation
from sosboost.engine.text import counted
from sosboost.errors import ImageError, UsageError
from sosboost.io.developing import blank_photo, noise_gain, source_window
from sosboost.io.files import describe, read
from sosboost.io.missing import with_alpha_denoised, with_no_data
from sosboost.io.picture import Picture
from sosboost.noise.estimate.blind import estimate
from sosboost.noise.model import NoiseModel
from sosboost.noise.profile import parse_profile
from sosboost.restore.survey import NoiseSource, Region

_LEAST_PARTIAL = 0.02  # Of an alpha. The rim of a cut-out is less.
_MOST_LIGHT = 64  # A sensor's white is 1 before white balance, and a developed one is 65535.
_LEAST_SIDE = 16  # The estimate's windows have a core of this size.


def as_asked(picture: Picture, options: ImageOptions) -> Picture:
    """The picture with the stacks and the missing pixels that the options call for."""
    picture = with_no_data(picture, options.no_data)
    return with_alpha_denoised(picture) if options.denoise_alpha else picture


def has_noisy_alpha(picture: Picture) -> bool:
    """Whether an alpha that is left as it is has noise, as a render's soft shadow may."""
    for one in picture.series:
        if one.alpha and not one.denoises_alpha:
            alpha = miniature(one.pixels[..., one.alpha[0] : one.alpha[0] + 1], range(1))
            is_partial = (alpha > alpha.min()) & (alpha < alpha.max())
            if is_partial.mean() > _LEAST_PARTIAL and estimate(alpha).sigma:
                return True
    return False


def noisy_stacks_of(
    options: ImageOptions,
    picture: Picture,
    stacks: Iterable[Stack],
    missing: Iterable[Stack | None],
    data_range: float,
) -> list[NoisyStack]:
    """`stacks` are the picture's own, or those with noise added."""
    alpha = picture.alpha_stacks
    # What the options say is about the colours. The noise of alpha is its own, and is measured.
    colours = picture
    if alpha:
        colours = replace(
            picture, series=[replace(s, denoises_alpha=False) for s in picture.series]
        )
    own = 0.0 if options.sigma and not options.sigma.value else None
    given = iter(_sources(options, colours, data_range))
    sources = [own if at in alpha else next(given) for at in range(len(picture.stacks))]
    declared = None if picture.development else options.data_range  # That is the photo's.
    parts = zip(stacks, sources, missing, picture.series_of_stacks, strict=True)
    return [
        NoisyStack(pixels, source, declared or picture.data_range, holes, series.grid)
        for pixels, source, holes, series in parts
    ]


def takes_raw_undeveloped(options: ImageOptions, format: str | None) -> bool:
    """Camera raw is developed first only for options that describe its developed pixels."""
    if format == "dng":
        return True
    if options.noise:
        return all(map(_is_of_light, parse_profile(options.noise.text, options.noise.name)))
    has_sigma = options.sigma and options.sigma.value > 0
    return not (has_sigma or options.add_noise or options.no_data is not None)


def _is_of_light(model: NoiseModel) -> bool:
    brightest = max(curve.extent[1] for curve in model.curves)
    return model.data_range is None and brightest < _MOST_LIGHT


def groups_in(picture: Picture, channels: Sequence[NoisyStack], method: Method) -> list[Group]:
    sets = ({at: channels[at] for at in numbers} for numbers in picture.channel_sets)
    return [group for one in sets for group in groups_among(one, method)]


def _sources(options: ImageOptions, picture: Picture, data_range: float) -> list[NoiseSource]:
    if options.noise:
        pairs = zip(_models_for(picture, options.noise), picture.stacks, strict=True)
        return [model.in_units_of(sampled(stack), picture.data_range) for model, stack in pairs]
    if options.noise_from:
        return [region_in(picture, at, options.noise_from) for at in range(len(picture.stacks))]
    sigma = options.sigma.of(data_range) / noise_gain(picture) if options.sigma else None
    return [sigma] * len(picture.stacks)


def noise_origin(options: ImageOptions) -> Fields | None:
    """What the log adds to the record of a noise model. A given sigma has no such record."""
    if options.noise:
        return {"profile": options.noise.name}
    if options.noise_from:
        return {"rectangle": list(options.noise_from)}
    return None if options.sigma else {}


def check_noise_source(options: ImageOptions, jobs: Sequence[Job]) -> None:
    """Refuse a profile or a rectangle that does not fit the header of every input."""
    if options.noise:
        parse_profile(options.noise.text, options.noise.name)
    for job in jobs if options.noise or options.noise_from else ():
        path = Path(job.label)
        # A pipe can be read only once, and the run reports a file that cannot be read.
        with suppress(ImageError):
            # A header may leave out the orientation, so only the whole file can refuse.
            doubtful = files_of(path) and _misfit(options, describe(path))
            if doubtful and (cause := _misfit(options, read(path, stream=True))):
                raise UsageError(f"{job.label}: {cause}")


def _misfit(options: ImageOptions, picture: Picture) -> UsageError | None:
    try:
        if options.noise:
            _models_for(picture, options.noise)
        for stack in range(len(picture.stacks)) if options.noise_from else ():
            region_in(picture, stack, options.noise_from or ())
    except UsageError as error:
        return error
    return None


def region_in(picture: Picture, stack: int, rectangle: Sequence[int]) -> Region:
    """The stored rows and columns of a rectangle in the picture as a viewer shows it."""
    box, orientation = Box(*rectangle), Orientation(picture.metadata.exif)
    stored = blank_photo(picture).stacks[stack].shape[1:3]
    height, width = orientation.upright_size(*stored)
    option = "--noise-from {},{},{},{}".format(*box)
    if box.left + box.width > width or box.top + box.height > height:
        raise UsageError(f"{option} reaches outside its {width}x{height} pixels")
    if min(box.width, box.height) < _LEAST_SIDE:
        raise UsageError(
            f"{option} is too small to measure in; each side needs {_LEAST_SIDE} pixels"
        )
    return Region(*source_window(picture, orientation.stored(box, *stored)))


def _models_for(picture: Picture, profile: NoiseProfile) -> list[NoiseModel]:
    models = parse_profile(profile.text, profile.name)
    made_for = [model.channels for model in models]
    if made_for != (has := [stack.shape[3] for stack in picture.stacks]):
        raise UsageError(
            f"the noise profile {profile.name} is for {_in_words(made_for)}, not {_in_words(has)}"
        )
    return models


def _in_words(channels: Sequence[int]) -> str:
    if len(channels) == 1:
        return "3 channels (RGB)" if channels[0] == 3 else "1 channel (gray)"
    return f"{counted(sum(channels), 'channel')} in {len(channels)} separate stacks"
