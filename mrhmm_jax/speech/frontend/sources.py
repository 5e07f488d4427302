"""Where a recording's samples are: in memory, or in part of a file."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

# Segment times are often rounded up past the end of their file.
OVERSHOOT_SECONDS = 0.5


@dataclass(frozen=True, eq=False)
class Audio:
    """Mono samples, with full scale at one. `name` is what messages call them."""

    samples: Float[np.ndarray, " samples"]
    sample_rate: int
    name: str = "audio"


@dataclass(frozen=True)
class AudioFile:
    """A file, or the part of it from `start` to `end` in seconds.

    `channel` counts from zero. Without it, the channels are mixed.
    """

    path: Path
    start: float = 0.0
    end: float | None = None
    channel: int | None = None

    @property
    def name(self) -> str:
        return str(self.path)

    def origin(self, last: float, duration: float) -> float:
        """Where this segment of `duration` starts, in a file whose times end at `last`.

        Times that run on well past the segment's own length are those of the whole recording.
        """
        return self.start if last > duration + min(self.start / 2, OVERSHOOT_SECONDS) else 0.0


@dataclass(frozen=True)
class FeatureFile:
    """Stands for the audio of an utterance that has only features: the file of its first track.

    `shift` is the seconds from one frame to the next, if the corpus says.
    """

    path: Path
    start: float = 0.0
    end: float | None = None
    shift: float | None = None

    @property
    def name(self) -> str:
        return str(self.path)


Source = Audio | AudioFile
