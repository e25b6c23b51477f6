package internet

import (
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/coder/websocket"
)

// This file puts the model behind each vendor's API.

func (m *Model) addModels(mux *http.ServeMux) {
	reply := func(v any) http.HandlerFunc { return func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, v) } }
	mux.HandleFunc("POST api.anthropic.com/v1/messages", m.anthropic)
	mux.HandleFunc("POST api.anthropic.com/v1/messages/count_tokens", reply(object{"input_tokens": 1}))
	for _, base := range []string{"api.openai.com/v1", "chatgpt.com/backend-api/codex"} {
		mux.HandleFunc("POST "+base+"/responses", m.responses)
		mux.HandleFunc("GET "+base+"/responses", m.responsesOverWebSocket)
		mux.HandleFunc("GET "+base+"/models", reply(object{"data": []any{}, "models": []any{}}))
	}
	mux.HandleFunc("POST api.openai.com/v1/chat/completions", m.chat)
	mux.HandleFunc("POST generativelanguage.googleapis.com/", m.gemini)
	mux.HandleFunc("POST cloudcode-pa.googleapis.com/", m.gemini)
	mux.HandleFunc("POST cloudcode-pa.googleapis.com/v1internal:loadCodeAssist", reply(object{"currentTier": object{"id": "free-tier"}, "cloudaicompanionProject": "trial"}))

	mux.HandleFunc("GET api.anthropic.com/api/hello", reply(object{}))
	mux.HandleFunc("GET platform.claude.com/v1/oauth/hello", reply(object{}))
	mux.HandleFunc("GET chatgpt.com/backend-api/wham/accounts/check", reply(object{"default_account_id": Account, "account_ordering": []string{Account},
		"accounts": []object{{"id": Account, "plan_type": "plus", "structure": "personal",
			"workspace_backend_origin": "https://chatgpt.com", "account_routing_override": "NO_CONSTRAINT"}}}))
	fresh := ChatGPTToken(time.Now().Add(24 * time.Hour))
	for _, endpoint := range []string{"platform.claude.com/v1/oauth/token", "auth.openai.com/oauth/token", "oauth2.googleapis.com/token", "oauth2.googleapis.com/tokeninfo"} {
		mux.HandleFunc("POST "+endpoint, reply(object{"access_token": fresh, "id_token": fresh, "refresh_token": "dummy-refreshed", "token_type": "Bearer",
			"expires_in": 86400, "scope": "user:inference user:profile"}))
	}
}

// Account is that of the dummy login to ChatGPT.
const Account = "dummy-account"

// ChatGPTToken returns an unsigned token of that login.
func ChatGPTToken(expires time.Time) string {
	claims := object{"exp": expires.Unix(), "email": "ada@example.test",
		"https://api.openai.com/auth": object{"chatgpt_account_id": Account, "chatgpt_plan_type": "plus"}}
	part := func(v any) string { return base64.RawURLEncoding.EncodeToString([]byte(encode(v))) }
	return part(object{"alg": "none"}) + "." + part(claims) + ".unsigned"
}

// decode reads a request into v, and starts its conversation.
func decode(r *http.Request, v any) conversation {
	raw, _ := io.ReadAll(r.Body)
	json.Unmarshal(raw, v)
	return conversation{raw: raw}
}

func writeEvents(w http.ResponseWriter, events ...object) {
	w.Header().Set("Content-Type", "text/event-stream")
	for _, e := range events {
		if name, named := e["type"]; named {
			fmt.Fprintf(w, "event: %s\n", name)
		}
		fmt.Fprintf(w, "data: %s\n\n", encode(e))
	}
}

func (m *Model) anthropic(w http.ResponseWriter, r *http.Request) {
	var request struct {
		Model    string
		Stream   bool
		Tools    []struct{ Name string }
		Messages []struct {
			Role    string
			Content json.RawMessage
		}
	}
	c := decode(r, &request)
	for _, tool := range request.Tools {
		c.tools = append(c.tools, tool.Name)
	}
	for _, message := range request.Messages {
		var blocks []object
		if json.Unmarshal(message.Content, &blocks) != nil {
			blocks = []object{{"text": message.Content}}
		}
		for _, block := range blocks {
			if message.Role == "user" {
				c.add(block, block["type"] == "tool_result")
			}
		}
	}
	next := m.answer(c)
	whole, empty := object{"type": "text", "text": next.text}, object{"type": "text", "text": ""}
	delta, stop := object{"type": "text_delta", "text": next.text}, "end_turn"
	if id := "toolu_" + rand.Text(); next.tool != "" {
		whole, empty = object{"type": "tool_use", "id": id, "name": next.tool, "input": next.arguments}, object{"type": "tool_use", "id": id, "name": next.tool, "input": object{}}
		delta, stop = object{"type": "input_json_delta", "partial_json": encode(next.arguments)}, "tool_use"
	}
	usage := object{"input_tokens": 1, "output_tokens": 1}
	message := object{"type": "message", "id": "msg_" + rand.Text(), "role": "assistant", "model": request.Model, "content": []any{}, "usage": usage}
	if !request.Stream {
		message["content"], message["stop_reason"] = []any{whole}, stop
		writeJSON(w, message)
		return
	}
	writeEvents(w, object{"type": "message_start", "message": message},
		object{"type": "content_block_start", "index": 0, "content_block": empty},
		object{"type": "content_block_delta", "index": 0, "delta": delta},
		object{"type": "content_block_stop", "index": 0},
		object{"type": "message_delta", "delta": object{"stop_reason": stop}, "usage": usage},
		object{"type": "message_stop"})
}

// A responsesRequest is one to OpenAI's Responses API.
type responsesRequest struct {
	Input    []object
	Tools    []any
	Generate *bool
	Previous string `json:"previous_response_id"`
}

// toolNames finds the tools of a list, in which a namespace holds more.
func toolNames(tools any) (names []string) {
	list, _ := tools.([]any)
	for _, item := range list {
		tool, _ := item.(object)
		name, _ := tool["name"].(string)
		names = append(append(names, name), toolNames(tool["tools"])...)
	}
	return names
}

func (m *Model) respond(c conversation, request responsesRequest) []object {
	c.tools = toolNames(request.Tools)
	for _, item := range request.Input {
		kind, _ := item["type"].(string)
		if c.tools = append(c.tools, toolNames(item["tools"])...); item["role"] == "user" || strings.HasSuffix(kind, "_output") {
			c.add(item, item["role"] != "user")
		}
	}
	id := rand.Text()
	response := func(output ...any) object {
		return object{"id": "resp_" + id, "object": "response", "created_at": 1, "model": "scripted", "output": append([]any{}, output...),
			"usage": object{"input_tokens": 1, "output_tokens": 1, "total_tokens": 2}}
	}
	created := object{"type": "response.created", "response": response()}
	if request.Generate != nil && !*request.Generate { // it only warms the connection
		return []object{created, {"type": "response.completed", "response": response()}}
	}
	next := m.answer(c)
	item := object{"type": "message", "role": "assistant", "content": []object{{"type": "output_text", "text": next.text, "annotations": []any{}}}}
	switch {
	case next.script != "":
		item = object{"type": "custom_tool_call", "call_id": "call_" + id, "name": next.tool, "input": next.script}
	case next.tool != "":
		item = object{"type": "function_call", "call_id": "call_" + id, "name": next.tool, "arguments": encode(next.arguments)}
	}
	item["id"], item["status"] = "item_"+id, "completed"
	events := []object{created, {"type": "response.output_item.added", "output_index": 0, "item": item}}
	if next.tool == "" {
		events = append(events, object{"type": "response.output_text.delta", "item_id": item["id"], "output_index": 0, "content_index": 0, "delta": next.text})
	}
	return append(events, object{"type": "response.output_item.done", "output_index": 0, "item": item}, object{"type": "response.completed", "response": response(item)})
}

func (m *Model) responses(w http.ResponseWriter, r *http.Request) {
	var request responsesRequest
	c := decode(r, &request)
	writeEvents(w, m.respond(c, request)...)
}

// responsesOverWebSocket remembers the conversation, since a later message has only what is new.
func (m *Model) responsesOverWebSocket(w http.ResponseWriter, r *http.Request) {
	conn, err := websocket.Accept(w, r, nil)
	if err != nil {
		return
	}
	defer conn.CloseNow()
	conn.SetReadLimit(64 << 20)
	for before := (responsesRequest{}); ; {
		_, raw, err := conn.Read(r.Context())
		var request responsesRequest
		if err != nil || json.Unmarshal(raw, &request) != nil {
			return
		}
		if request.Previous != "" {
			request.Input, request.Tools = append(before.Input, request.Input...), append(before.Tools, request.Tools...)
		}
		before = request
		for _, event := range m.respond(conversation{raw: raw}, request) {
			conn.Write(r.Context(), websocket.MessageText, []byte(encode(event)))
		}
	}
}

// chat is for aider, which calls no tools.
func (m *Model) chat(w http.ResponseWriter, r *http.Request) {
	var request struct{ Messages []object }
	c := decode(r, &request)
	c.add(request.Messages, false)
	chunk := func(choice object) object {
		return object{"id": "chat", "object": "chat.completion.chunk", "created": 1, "model": "scripted", "choices": []object{choice}}
	}
	writeEvents(w, chunk(object{"index": 0, "delta": object{"role": "assistant", "content": m.answer(c).text}}),
		chunk(object{"index": 0, "delta": object{}, "finish_reason": "stop"}))
	io.WriteString(w, "data: [DONE]\n\n")
}

type geminiRequest struct {
	Contents []struct {
		Role  string
		Parts []object
	}
	Tools            []struct{ FunctionDeclarations []any }
	GenerationConfig struct{ ResponseMimeType string }
	// Request has all of that, for a Google login.
	Request *geminiRequest
}

func (m *Model) gemini(w http.ResponseWriter, r *http.Request) {
	request := new(geminiRequest)
	c, wrapped := decode(r, request), request.Request != nil
	if wrapped {
		request = request.Request
	}
	if !strings.Contains(r.URL.Path, "enerateContent") {
		writeJSON(w, object{"totalTokens": 1})
		return
	}
	for _, tool := range request.Tools {
		c.tools = append(c.tools, toolNames(tool.FunctionDeclarations)...)
	}
	for _, content := range request.Contents {
		for _, part := range content.Parts {
			if content.Role == "user" {
				c.add(part, part["functionResponse"] != nil)
			}
		}
	}
	next := m.answer(c)
	part := object{"text": next.text}
	if request.GenerationConfig.ResponseMimeType == "application/json" { // Gemini CLI asks which model to use, and who speaks next
		part["text"] = encode(object{"reasoning": "none", "model_choice": "flash", "next_speaker": "user", "complexity_reasoning": "none", "complexity_score": 1})
	} else if next.tool != "" {
		part = object{"functionCall": object{"name": next.tool, "args": next.arguments}}
	}
	reply := object{"candidates": []object{{"content": object{"role": "model", "parts": []object{part}}, "finishReason": "STOP"}},
		"usageMetadata": object{"promptTokenCount": 1, "candidatesTokenCount": 1, "totalTokenCount": 2}}
	if wrapped {
		reply = object{"response": reply}
	}
	if strings.Contains(r.URL.Path, ":stream") {
		writeEvents(w, reply)
	} else {
		writeJSON(w, reply)
	}
}
