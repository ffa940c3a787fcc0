"""How a cut is made where a Benders cut from each realisation will not do."""
