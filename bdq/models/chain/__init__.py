"""`Chain`: its verbs, its questions about time, its catalog and its look in print."""
