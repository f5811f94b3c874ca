"""The numerics of the laws of time, and averages of a Markov chain over a random time. It knows no queues."""
