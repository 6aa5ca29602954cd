"""A live run: the sampling thread and the asyncio loop around it."""
