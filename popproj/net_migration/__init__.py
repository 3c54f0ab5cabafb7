"""The forecast of net migration, which the gross flows of a projection follow."""
