"""Finding each transient's condition, and the unstable artefacts: each search needs the other."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from bids_mrs.messages import InputError
from bids_mrs.preprocess.align.offsets import Transients
from bids_mrs.preprocess.align.rough import align_roughly
from bids_mrs.preprocess.artefacts.steadying import steadied
from bids_mrs.preprocess.artefacts.unstable import Unstable
from bids_mrs.preprocess.layout.cues import Predictor
from bids_mrs.preprocess.layout.detect import Layout
from bids_mrs.preprocess.opening import Opened
from bids_mrs.preprocess.reference import find_singlets
from bids_mrs.spectrum import Array, remove_offsets


def label_transients(
    unaligned: Array, opened: Opened, layout_of: Callable[[Array], Layout], predict: Predictor
) -> tuple[Layout, Transients, Unstable | None]:
    """`layout_of` reads roughly aligned, referenced FIDs.

    An echo under the singlets misleads the rough alignment, which can hide a weakly edited signal. So once an echo has
    been removed, the layout is read again.
    """
    axes, calm = opened.axes, opened.channels.calm

    def steadied_under(layout: Layout) -> tuple[Layout, Transients, Unstable | None]:
        scheme = layout.scheme
        if len(np.unique(layout.conditions)) < len(scheme.conditions):
            count = len(unaligned)
            raise InputError(f"{count} transients do not cover all conditions of {scheme.name}. Check --edit-order.")
        simulated = predict(scheme, axes.points) if scheme.is_built else None
        labelled = Transients(unaligned, axes, scheme, layout.conditions, opened.rough, simulated=simulated)
        return layout, *steadied(labelled, calm)

    layout, transients, unstable = steadied_under(layout_of(opened.rough.remove_from(unaligned, axes)))
    if unstable and any(artefact.time_s for artefact in unstable.found):
        shutter = calm * unstable.free_of_echoes
        aligned = align_roughly(transients.fids, axes, shutter).remove_from(transients.fids, axes)
        bearings = find_singlets(aligned.mean(axis=0) * shutter, axes)
        with suppress(InputError):  # a second reading that settles nothing leaves the first standing
            again = layout_of(remove_offsets(aligned, axes, bearings.frequency_hz, bearings.phase_rad))
            if len(again.scheme.conditions) > len(layout.scheme.conditions):
                return steadied_under(again)
    return layout, transients, unstable
