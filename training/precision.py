"""The type in which the learned diffusions are trained."""

import torch

_NATIVE = torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()

#: bfloat16 is twice as quick where the processor has it, and many times slower where it has not.
QUICKEST = torch.bfloat16 if _NATIVE else torch.float32
