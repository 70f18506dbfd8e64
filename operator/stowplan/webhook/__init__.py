"""The mutating admission webhook: it gives adopted pods our schedulerName, and states their anti-collocation."""
