"""``mimo-estimate``: from a file of received symbols or slots to a file of channels."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from mimo_torch.errors import InputError
from mimo_torch.harness.captures.chunks import device_of, estimate_in_chunks
from mimo_torch.harness.captures.contents import Capture, read_capture
from mimo_torch.harness.captures.decoding import Decoder
from mimo_torch.harness.captures.recordings import holds_samples, read_recording
from mimo_torch.harness.captures.soundings import estimate_sounding_file
from mimo_torch.harness.captures.stored import as_variables, on_timebase
from mimo_torch.harness.captures.summary import picture_of, summary
from mimo_torch.harness.files.reading import ArrayFile
from mimo_torch.harness.files.soundings import holds_soundings
from mimo_torch.harness.files.writing import atomically, check_writable, write_arrays
from mimo_torch.harness.ignored import check_settings, of_capture
from mimo_torch.harness.scenario import plain
from mimo_torch.harness.user_config import given_keys


def estimate_file(
    hydra_config: DictConfig, overrides: list[str], with_algo: Callable[[str], DictConfig]
) -> None:
    """``with_algo`` gives the config with another default algorithm, for what the input holds."""
    config = plain(hydra_config)
    config["given"] = given_keys(config, overrides, "estimate")
    source, target = (Path(str(config[key])).expanduser() for key in ("input", "output"))
    picture = target.with_name(f"{target.stem}_delay_profile.png")
    is_recording = holds_samples(source, config)
    for given in (source, Path(str(config["pilots"])).expanduser()):
        if given.exists() and any(x.exists() and x.samefile(given) for x in (target, picture)):
            raise InputError(f"output would replace the input {given}; choose another name")
    check_writable(target, config["mat_version"])
    if not is_recording and holds_soundings(file := ArrayFile(source)):
        config["algo"] = plain(with_algo("path_p"))["algo"]
        return estimate_sounding_file(file, config, device_of(config["device"]), target, picture)
    decoder = None if config["pusch"]["mcs"] is None else Decoder(config)
    # LTE's data are precoded, or not there, so only its pilots are read.
    of_slots = config | {
        "algo": plain(with_algo("beam_p" if config["pilots"] == "lte" else "beam_r"))["algo"]
    }
    if is_recording:
        decodes = None if decoder is None else partial(_decodes, decoder, of_slots)
        capture = read_recording(
            source, config, decodes, target.with_name(f"{target.stem}_search.png")
        )
    else:
        capture = read_capture(ArrayFile(source), config)
    config = of_slots if capture.is_slot else config
    check_settings(config, "estimate", of_capture(config, is_recording, capture.is_slot))
    estimated = estimate_in_chunks(capture, config)
    if decoder is not None:
        estimated |= decoder(capture, estimated)
        decoder.warn_if_clean(capture, estimated)
    if capture.timebase is not None:
        estimated = on_timebase(estimated, capture.timebase)

    names = {"algo": config["algo"]["name"], "carrier_order": config["carrier_order"]}
    with atomically(picture) as drawn:  # neither is replaced until both are whole
        picture_of(capture, estimated, config["carrier_order"]).savefig(drawn, format="png")
        write_arrays(target, as_variables(capture, estimated) | names, config["mat_version"])
    print(f"{names['algo']}: {summary(capture, estimated)}")
    print(f"Wrote {target} and {picture}")


def _decodes(decoder: Decoder, config: dict[str, Any], capture: Capture) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        estimated = estimate_in_chunks(capture, config | {"track": False})
    return bool(decoder(capture, estimated)["crc"].any())
