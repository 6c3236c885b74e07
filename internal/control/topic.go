package control

import (
	"encoding/json"
	"errors"
	"fmt"
	"sync"
)

// Topic names a question for the program that an engine is part of, with the
// types of the question and of its answer. Both travel as JSON.
type Topic[Question, Answer any] string

// Caller is the process that asks, which is root's or the engine's user's.
type Caller struct {
	PID int // zero if it is in another PID namespace
	UID uint32
}

// ErrNotAnswered is the answer of a program that has no handler for the topic.
var ErrNotAnswered = errors.New("the engine's program does not answer this request")

type handler func(from Caller, question []byte) (answer []byte, err error)

// handlers belong to the process, since they speak for the program and not for
// one of its engines.
var handlers struct {
	sync.Mutex
	byTopic map[string]handler
}

// Handle has every engine of this process answer the topic with f, until stop is
// called. Each call of f has a goroutine of its own, for which a closing engine waits.
func (t Topic[Question, Answer]) Handle(f func(Caller, Question) (Answer, error)) (stop func()) {
	setHandler(string(t), func(from Caller, body []byte) ([]byte, error) {
		var question Question
		if err := json.Unmarshal(body, &question); err != nil {
			return nil, fmt.Errorf("the engine cannot read the request: use the xdptcp of its own version: %w", err)
		}
		answer, err := f(from, question)
		if err != nil {
			return nil, err
		}
		return json.Marshal(answer)
	})
	return func() { setHandler(string(t), nil) }
}

func setHandler(topic string, h handler) {
	handlers.Lock()
	defer handlers.Unlock()
	if handlers.byTopic == nil {
		handlers.byTopic = map[string]handler{}
	}
	handlers.byTopic[topic] = h
}

func answerTopic(peer *credentials, req *request) ([]byte, error) {
	handlers.Lock()
	h := handlers.byTopic[req.Topic]
	handlers.Unlock()
	if h == nil {
		return nil, ErrNotAnswered
	}
	return h(Caller{PID: int(peer.Pid), UID: peer.Uid}, req.Body)
}

// Ask returns the handler's answer or the text of its error. Without a handler
// the error is [ErrNotAnswered] or [ErrEarlierVersion].
func (t Topic[Question, Answer]) Ask(c *Client, question Question) (answer Answer, err error) {
	body, err := json.Marshal(question)
	if err != nil {
		return answer, err
	}
	r, err := c.ask(request{Command: commandTopic, Topic: string(t), Body: body})
	switch {
	case r.Error == ErrNotAnswered.Error():
		return answer, ErrNotAnswered
	case r.refuses(commandTopic):
		return answer, ErrEarlierVersion
	case err != nil:
		return answer, err
	}
	if err := json.Unmarshal(r.Body, &answer); err != nil {
		return answer, fmt.Errorf("cannot read the engine's answer: use the xdptcp of its own version: %w", err)
	}
	return answer, nil
}
