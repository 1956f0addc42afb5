"""Islands: some branches open, and a grid-forming device becomes the voltage source behind them."""
