"""Moving messages: the wire format, the two transports and their faults. No mathematics."""
