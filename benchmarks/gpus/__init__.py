"""GPU placement on Alibaba's 2023 trace, against BestFit and FGD."""
