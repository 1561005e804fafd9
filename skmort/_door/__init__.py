"""The one way from a fitted model to a result: `View` reads rows for it, and `Question` asks it about cells."""
