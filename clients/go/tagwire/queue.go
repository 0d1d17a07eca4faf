package tagwire

import (
	"context"
	"sync"
)

// queue has one taker, and never makes a putter wait: the reader of a connection must not stop for one call.
type queue[T any] struct {
	mu    sync.Mutex
	items []T
	err   error
	wake  chan struct{}
}

func newQueue[T any]() *queue[T] { return &queue[T]{wake: make(chan struct{}, 1)} }

func (q *queue[T]) change(apply func()) {
	q.mu.Lock()
	apply()
	q.mu.Unlock()
	select {
	case q.wake <- struct{}{}:
	default:
	}
}

func (q *queue[T]) put(item T) { q.change(func() { q.items = append(q.items, item) }) }

// end makes take return err once the items have run out.
func (q *queue[T]) end(err error) { q.change(func() { q.err = err }) }

func (q *queue[T]) take(ctx context.Context) (item T, err error) {
	for ctx.Err() == nil {
		q.mu.Lock()
		if len(q.items) > 0 {
			item, q.items[0] = q.items[0], item
			q.items = q.items[1:]
			q.mu.Unlock()
			return item, nil
		}
		err = q.err
		q.mu.Unlock()
		if err != nil {
			return item, err
		}
		select {
		case <-q.wake:
		case <-ctx.Done():
		}
	}
	return item, ctx.Err()
}
