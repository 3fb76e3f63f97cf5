"""The models, one to a file."""

from torchpde.models.adaptive_threshold import AdaptiveThreshold
from torchpde.models.catte import Catte
from torchpde.models.coherence_enhancing import CoherenceEnhancing
from torchpde.models.coupled_pde import CoupledPDE
from torchpde.models.directional_pm import DirectionalPM
from torchpde.models.dlhpde import DLHPDE
from torchpde.models.edge_enhancing import EdgeEnhancing
from torchpde.models.fusion import Fusion
from torchpde.models.guo_yin_liu import GuoYinLiu
from torchpde.models.heat import Heat
from torchpde.models.isotropic_tv import IsotropicTV
from torchpde.models.learned_diffusion import LearnedDiffusion
from torchpde.models.modified_pm import ModifiedPM
from torchpde.models.nitzberg_shiota import NitzbergShiota
from torchpde.models.nonlocal_diffusion import NonlocalDiffusion
from torchpde.models.perona_malik import PeronaMalik
from torchpde.models.prasath_vorotnikov import PrasathVorotnikov
from torchpde.models.rof import ROF
from torchpde.models.sun_yang_sun import SunYangSun
from torchpde.models.tgv import TGV
from torchpde.models.total_variation import TotalVariation
from torchpde.models.variable_exponent_pm import VariableExponentPM
from torchpde.models.you_kaveh import YouKaveh
from torchpde.models.zhang_wang_jiao import ZhangWangJiao

# The registry. `torchpde models` lists them in this order.
__all__ = [  # noqa: RUF022
    "LearnedDiffusion",
    "NonlocalDiffusion",
    "Heat",
    "PeronaMalik",
    "TotalVariation",
    "ROF",
    "TGV",
    "IsotropicTV",
    "Fusion",
    "AdaptiveThreshold",
    "DLHPDE",
    "CoupledPDE",
    "Catte",
    "EdgeEnhancing",
    "CoherenceEnhancing",
    "YouKaveh",
    "ZhangWangJiao",
    "DirectionalPM",
    "ModifiedPM",
    "VariableExponentPM",
    "NitzbergShiota",
    "GuoYinLiu",
    "PrasathVorotnikov",
    "SunYangSun",
]
