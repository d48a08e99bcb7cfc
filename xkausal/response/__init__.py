"""The signed response of an effect to a cause, by local projections, and its split by a mediator."""
