// Package openfga answers questions about a policy's own relations with an OpenFGA server in this process.
//
// A store that runs elsewhere needs none of this: internal/remote/fga asks it over HTTP.
package openfga

import (
	"context"
	"errors"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"time"

	fga "github.com/openfga/api/proto/openfga/v1"
	"github.com/openfga/language/pkg/go/transformer"
	"github.com/openfga/openfga/pkg/server"
	"github.com/openfga/openfga/pkg/storage/memory"
	"google.golang.org/grpc/status"

	"github.com/behalf-iam/behalf/internal/policy"
)

const (
	// maxCachedChecks bounds the cache of one policy version.
	maxCachedChecks = 1 << 17
	// tuplesPerWrite is OpenFGA's limit.
	tuplesPerWrite = 100
	// checkTimeout ends a check that the model has made slow. The request is denied.
	checkTimeout = 2 * time.Second
)

// Engine is a [policy.RelationEngine].
type Engine struct{}

// ParseModel implements [policy.RelationEngine].
func (Engine) ParseModel(source string) (policy.RelationModel, error) {
	parsed, err := transformer.TransformDSLToProto(source)
	if err == nil {
		return model{parsed}, nil
	}
	if m := regexp.MustCompile(`line=(\d+), column=\d+: (.*)`).FindStringSubmatch(err.Error()); m != nil {
		row, _ := strconv.Atoi(m[1]) // OpenFGA counts from 0
		return nil, &policy.ModelError{Row: row + 1, Cause: m[2]}
	}
	return nil, err
}

type model struct{ parsed *fga.AuthorizationModel }

// Defines implements [policy.RelationModel].
func (m model) Defines(typ, relation string) bool {
	return slices.ContainsFunc(m.parsed.GetTypeDefinitions(), func(t *fga.TypeDefinition) bool {
		return t.GetType() == typ && (relation == "" || t.GetRelations()[relation] != nil)
	})
}

// NewStore implements [policy.RelationModel].
func (m model) NewStore() (policy.RelationStore, error) {
	running, err := server.NewServerWithOpts(server.WithDatastore(memory.New()))
	if err != nil {
		return nil, plain(err)
	}
	s := &store{server: running, cache: map[string]bool{}}
	// Requests may still be using a version that has been replaced, so only the
	// collector knows when the version's server can stop.
	runtime.AddCleanup(s, func(running *server.Server) { go running.Close() }, running)
	created, err := running.CreateStore(context.Background(), &fga.CreateStoreRequest{Name: "behalf"})
	if err != nil {
		return nil, plain(err)
	}
	s.id = created.GetId()
	written, err := running.WriteAuthorizationModel(context.Background(), &fga.WriteAuthorizationModelRequest{
		StoreId:         s.id,
		SchemaVersion:   m.parsed.GetSchemaVersion(),
		TypeDefinitions: m.parsed.GetTypeDefinitions(),
		Conditions:      m.parsed.GetConditions(),
	})
	if err != nil {
		return nil, plain(err)
	}
	s.modelID = written.GetAuthorizationModelId()
	return s, nil
}

// A store holds the tuples of one version of the policy. The tuples never change, so answers are cached.
type store struct {
	server      *server.Server
	id, modelID string

	mu    sync.RWMutex
	cache map[string]bool
}

// Write implements [policy.RelationStore].
func (s *store) Write(tuples []policy.Edge, refused func(index int, cause error)) {
	for start := 0; start < len(tuples); start += tuplesPerWrite {
		end := min(start+tuplesPerWrite, len(tuples))
		if s.write(tuples[start:end]) == nil {
			continue
		}
		// The batch is written again tuple by tuple, to find which are at fault.
		for i := start; i < end; i++ {
			if err := s.write(tuples[i : i+1]); err != nil {
				refused(i, plain(err))
			}
		}
	}
}

func (s *store) write(tuples []policy.Edge) error {
	_, err := s.server.Write(context.Background(), &fga.WriteRequest{
		StoreId:              s.id,
		AuthorizationModelId: s.modelID,
		Writes:               &fga.WriteRequestWrites{TupleKeys: tupleKeys(tuples)},
	})
	return err
}

// Related implements [policy.RelationStore].
func (s *store) Related(e policy.Edge, roles []policy.Edge) (bool, error) {
	question := policy.Question(e, roles)
	s.mu.RLock()
	related, cached := s.cache[question]
	s.mu.RUnlock()
	if cached {
		return related, nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), checkTimeout)
	defer cancel()
	reply, err := s.server.Check(ctx, &fga.CheckRequest{
		StoreId:              s.id,
		AuthorizationModelId: s.modelID,
		TupleKey:             &fga.CheckRequestTupleKey{User: e.User, Relation: e.Relation, Object: e.Object},
		ContextualTuples:     &fga.ContextualTupleKeys{TupleKeys: tupleKeys(roles)},
	})
	if err != nil {
		return false, plain(err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.cache) >= maxCachedChecks {
		clear(s.cache)
	}
	s.cache[question] = reply.GetAllowed()
	return reply.GetAllowed(), nil
}

func tupleKeys(edges []policy.Edge) (keys []*fga.TupleKey) {
	for _, e := range edges {
		keys = append(keys, &fga.TupleKey{User: e.User, Relation: e.Relation, Object: e.Object})
	}
	return keys
}

// plain returns an error's message without gRPC's prefix.
func plain(err error) error { return errors.New(status.Convert(err).Message()) }
