package stream

// Loan is the part of a waiting Write's memory that TCP has yet to take. Unlike a
// slice, it leaves the struct that holds it comparable. The zero value is empty.
type Loan struct{ rest *[]byte }

// Set allocates for the first loan only.
func (l *Loan) Set(p []byte) {
	if l.rest == nil && p != nil {
		l.rest = new([]byte)
	}
	if l.rest != nil {
		*l.rest = p
	}
}

// Bytes returns what is left.
func (l *Loan) Bytes() []byte {
	if l.rest == nil {
		return nil
	}
	return *l.rest
}
