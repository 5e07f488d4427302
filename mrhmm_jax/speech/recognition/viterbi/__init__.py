"""The pruned aligner, and Viterbi training and fMLLR on the paths that it finds.

`loops` loads Numba, which takes a moment, so it is imported when it is first used.
"""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from mrhmm_jax.speech.recognition.viterbi import loops as loops
else:
    loops = lazy_loader.load("mrhmm_jax.speech.recognition.viterbi.loops", suppress_warning=True)
