"""HL7 v2 over MLLP as plain functions and state machines. No I/O."""
