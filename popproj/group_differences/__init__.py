"""How each group's rates differ from everyone's, whichever model forecasts those."""
