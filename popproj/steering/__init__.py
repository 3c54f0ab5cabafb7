"""What changes a projection besides its models: scenarios, nowcasts, drivers and controls."""
