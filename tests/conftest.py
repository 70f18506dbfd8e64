def pytest_make_parametrize_id(val, argname):
    """Keeps bytes and long texts out of test names: archives hold the time, and all workers must collect alike."""
    return argname if isinstance(val, bytes) or (isinstance(val, str) and len(val) > 200) else None
