"""The type in which the learned diffusions are trained."""

import torch

#: bfloat16 is twice as quick where the processor has it, and many times slower where it has not.
HAS_BFLOAT16 = torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()
QUICKEST = torch.bfloat16 if HAS_BFLOAT16 else torch.float32
