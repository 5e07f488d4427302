"""The costly part of the front end: what is measured on one recording, before normalisation."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from mrhmm_jax.speech.frontend import rate, silence, spectra
from mrhmm_jax.speech.frontend.frames import peak_amplitude
from mrhmm_jax.speech.frontend.names import measurement_behind, representation
from mrhmm_jax.speech.frontend.pitch import track_pitch
from mrhmm_jax.speech.frontend.settings import FrontEnd

# [time, dim] arrays by name, with "speech" (a mask of frames) and "first-sample" beside them.
Measurements = dict[str, np.ndarray]


class Meter:
    """Measures what some tracks need. Its matrices are built, and so checked, once."""

    def __init__(self, front_end: FrontEnd, track_names: Iterable[str]) -> None:
        self.front_end = front_end
        self.names = {measurement_behind(name) for name in track_names}
        self._readers = {
            name: spectra.cepstra_reader(front_end, name)
            for name in self.names
            if representation(name)
        }
        low_band = (front_end.low_band_from_hz, front_end.low_band_to_hz)
        self._readers["low-band"] = spectra.band_reader(front_end, [low_band])
        self._readers["mrate"] = spectra.band_reader(front_end, rate.MRATE_BANDS)
        # Once it has freed a block this large, glibc stops handing our temporary arrays back to
        # the kernel after every recording, which took a fifth of the time.
        np.empty(1 << 24, np.uint8)

    def measure(self, samples: Float[np.ndarray, " samples"], names: set[str]) -> Measurements:
        front_end, frame_rate = self.front_end, self.front_end.frame_rate
        peak = peak_amplitude(samples)
        kept, powers = self._kept(samples, peak)
        samples = samples[kept]
        speech = silence.speech_frames(powers, frame_rate)
        envelope = np.sqrt(powers[:, 0])

        readers = {name: read for name, read in self._readers.items() if name in names}
        found = spectra.read_spectra(samples, front_end, peak, readers) if readers else {}
        if "f0" in names:
            found["f0"] = track_pitch(samples, front_end, len(speech))[:, None]
        if "enrate" in names:
            found["enrate"] = rate.enrate(envelope, frame_rate)[:, None]
        if "mrate" in names:
            value = rate.mrate(envelope, found["mrate"], speech, frame_rate)
            found["mrate"] = np.full((len(speech), 1), value, np.float32)
        return found | {"speech": speech, "first-sample": np.array([kept.start])}

    def _kept(
        self, samples: Float[np.ndarray, " samples"], peak: float
    ) -> tuple[slice, Float[np.ndarray, "time 2"]]:
        """The samples that trimming keeps, and the powers of their frames."""
        front_end = self.front_end
        if not front_end.trim:
            return slice(0, len(samples)), silence.frame_powers(samples, front_end, peak)
        sound = silence.without_digital_silence(samples, front_end, peak)
        powers = silence.frame_powers(samples[sound], front_end, peak)
        frames = silence.without_background(powers, front_end)
        first = sound.start + frames.start * front_end.shift_samples
        last = sound.start + (frames.stop - 1) * front_end.shift_samples
        return slice(first, last + front_end.window_samples), powers[frames]
