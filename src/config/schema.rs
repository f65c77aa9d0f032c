//! The JSON Schema of the file: the types' own, widened to the short forms that the reader accepts.

use schemars::Schema;
use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use serde_json::{Value, json};

use super::Config;
use super::read::SHORT_FORMS;

pub(crate) fn generate() -> Value {
    // Draft 7 is what editors' YAML plug-ins understand best.
    let settings = SchemaSettings::draft07().with_transform(RecursiveTransform(widen));
    let mut schema = settings.into_generator().into_root_schema_for::<Config>().to_value();
    schema["title"] = json!("Stickler config");
    schema["patternProperties"] = json!({ "^x-": {} });
    for name in SHORT_FORMS {
        schema["definitions"][name]["type"] = json!(["object", "string", "integer"]);
    }
    schema["definitions"]["ProbeTls"]["type"] = json!(["object", "string", "boolean"]);
    schema
}

/// One value may stand for a list, and `${NAME}` for a number or a boolean.
fn widen(schema: &mut Schema) {
    let Some(object) = schema.as_object_mut() else { return };
    let mut types = match object.get("type") {
        Some(Value::Array(types)) => types.clone(),
        other => other.into_iter().cloned().collect(),
    };
    let has = |name: &str| types.iter().any(|known| known == name);
    if has("array") && object.contains_key("items") {
        let (item, types) = (object.remove("items"), object.remove("type"));
        // The list's own schema has no `items`, so that this transform does not meet it again.
        let list = json!({ "type": types, "allOf": [{ "items": item }] });
        object.insert("anyOf".into(), json!([list, item]));
    } else if ["integer", "number", "boolean"].into_iter().any(has) && !has("string") {
        types.push(json!("string"));
        object.insert("type".into(), types.into());
        object.insert("pattern".into(), json!(r"\$\{|^[0-9._]+$|^(true|false)$"));
        object.remove("format");
    }
}
