"""The wait and the busy period of a queue with one server and general laws, from their transforms."""
