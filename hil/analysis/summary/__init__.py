"""From a run to its result: steady states, growth rates, yields and balances. It needs no model."""
