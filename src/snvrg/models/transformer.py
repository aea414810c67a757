"""A small decoder-only transformer (Vaswani et al., 2017), with its normalisation first."""

import torch
from torch import Tensor, nn


class Transformer(nn.Module):
    """Maps token ids to scores for each next token. A position sees none after it."""

    def __init__(
        self,
        input_shape: tuple[int, ...],
        num_classes: int | None,
        width: int = 64,
        depth: int = 2,
        heads: int = 4,
        dropout: float = 0.0,
    ) -> None:
        super().__init__()
        if len(input_shape) != 1 or not num_classes:
            raise ValueError("it needs sequences of token ids, as dataset=text has")
        if heads < 1 or width % heads:
            raise ValueError(f"width={width} must be a multiple of heads={heads}")
        self.tokens = nn.Embedding(num_classes, width)
        self.positions = nn.Embedding(input_shape[0], width)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(
                width, heads, 4 * width, dropout, "gelu", batch_first=True, norm_first=True
            )
            for _ in range(depth)
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, num_classes))

    def forward(self, tokens: Tensor) -> Tensor:
        length, context = tokens.shape[1], self.positions.num_embeddings
        if length > context:
            raise ValueError(f"{length} tokens are more than the context of {context}")
        hidden = self.tokens(tokens) + self.positions.weight[:length]
        later = torch.ones(length, length, dtype=torch.bool, device=tokens.device).triu(1)
        for layer in self.layers:
            hidden = layer(hidden, src_mask=later, is_causal=True)
        return self.head(hidden)
