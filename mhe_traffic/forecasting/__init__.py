"""Forecasts combine the road model, recent readings and earlier days. `docs/forecasts.md` has the method."""
