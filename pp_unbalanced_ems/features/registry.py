"""Every feature, in the order in which they are read, built and reported."""

from ..model.feature import Feature
from .islanding.feature import IslandingFeature
from .microgrids.feature import MicrogridsFeature
from .power_quality.feature import PowerQualityFeature
from .security.frequency import FrequencyFeature
from .security.reserve import ReserveFeature
from .shedding.feature import SheddingFeature
from .taps.feature import TapsFeature

FEATURES: tuple[type[Feature], ...] = (
    SheddingFeature,
    TapsFeature,
    MicrogridsFeature,
    IslandingFeature,
    PowerQualityFeature,
    ReserveFeature,
    FrequencyFeature,
)
