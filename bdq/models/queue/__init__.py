"""`Queue`: its verbs and its look in print."""
