"""The paper's numerical tests, repeated with distributed runs. `compose.reproduce` is the way in."""
