"""The simulated scanner, and knav's own Pulseq sequence.

One `Scanner` plays a `Schedule` on a `SignalModel` of `models/`, and a `Converter` makes MRD of the samples.
`play` sends that to a server or a file. Nothing here shares a signal model with the gadgets, so a sign error
cannot cancel itself.
"""
