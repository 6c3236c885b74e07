package engine

// callbacks is what a worker keeps for its handlers between their calls.
type callbacks struct{}
