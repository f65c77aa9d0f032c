//! Reads the tree into serde types. It forgives what is unambiguous (letter case, quoted numbers,
//! one value for a list) and gives every error its line, its key and a suggestion.

use std::borrow::Cow;
use std::fmt;

use serde::de::value::StrDeserializer;
use serde::de::{self, DeserializeOwned, DeserializeSeed, IntoDeserializer, Visitor};

use super::env::{Env, expand};
use super::tree::{Entry, Node, Trail, Value};
use crate::config::error::{Problem, suggest};

/// Types that may be written as just the value of their first field.
pub(crate) const SHORT_FORMS: [&str; 9] = [
    "JsonSource",
    "QuerySource",
    "Admin",
    "Backend",
    "CookieSource",
    "HeaderSource",
    "IssuedCookie",
    "Listener",
    "ProbeTls",
];

pub(crate) fn typed<T: DeserializeOwned>(root: &Node, env: Env<'_>) -> Result<T, Problem> {
    Reader { node: root, trail: Trail::Root, env }.read(std::marker::PhantomData)
}

impl de::Error for Problem {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self::new(message.to_string())
    }

    fn invalid_value(found: de::Unexpected<'_>, expected: &dyn de::Expected) -> Self {
        match found {
            de::Unexpected::Unsigned(0) => Self::new("this must be at least 1"),
            _ => Self::new(format!("expected {expected}")),
        }
    }

    fn missing_field(field: &'static str) -> Self {
        Self::new(format!("the key {field:?} is missing"))
    }

    fn duplicate_field(field: &'static str) -> Self {
        Self::new(format!("repeated key {field:?}; remove one"))
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Problem {}

#[derive(Clone, Copy)]
struct Reader<'a> {
    node: &'a Node,
    trail: Trail<'a>,
    env: Env<'a>,
}

impl<'a> Reader<'a> {
    /// Reads this node. An error that no deeper node has claimed is placed here.
    fn read<'de, S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Problem> {
        seed.deserialize(self).map_err(|problem| match (problem.mark, self.trail) {
            (Some(_), _) => problem,
            (None, Trail::Root) => Problem::at(self.node.mark, problem.message),
            (None, trail) => Problem::at(self.node.mark, format!("{trail}: {problem}")),
        })
    }

    fn text(&self, expected: &str) -> Result<Cow<'a, str>, Problem> {
        match &self.node.value {
            Value::Text(text) => expand(text, self.env).map_err(Problem::new),
            _ => Err(self.mismatch(expected)),
        }
    }

    fn mismatch(&self, expected: &str) -> Problem {
        let found = match &self.node.value {
            Value::Null | Value::Blank => "nothing",
            Value::Text(text) if text.contains(':') => "text (is a space missing after a colon?)",
            Value::Text(_) => "text",
            Value::List(_) => "a list",
            Value::Map(_) => "a map",
        };
        Problem::new(format!("expected {expected}, found {found}"))
    }

    fn whole_number(&self, max: u64) -> Result<u64, Problem> {
        let text = self.text("a whole number")?;
        let digits = text.trim().replace('_', "");
        match digits.strip_suffix(".0").unwrap_or(&digits).parse() {
            Ok(number) if number <= max => Ok(number),
            Ok(_) => Err(Problem::new(format!("{text} is too large"))),
            Err(_) => Err(Problem::new(format!("expected a whole number from 0, found {text:?}"))),
        }
    }

    fn entries(self, fields: Option<&'static [&'static str]>) -> Result<Entries<'a>, Problem> {
        let rest = match &self.node.value {
            Value::Map(entries) => entries.iter(),
            Value::Blank => [].iter(),
            _ => return Err(self.mismatch("a map of keys and values")),
        };
        Ok(Entries { parent: self, fields, rest, current: None })
    }

    /// `null`, or a `${NAME:-}` that came out empty.
    fn is_unset(&self) -> bool {
        match &self.node.value {
            Value::Null => true,
            Value::Text(text) => !text.is_empty() && self.text("").is_ok_and(|t| t.is_empty()),
            _ => false,
        }
    }
}

fn spelled_as(word: &str, known: &'static [&'static str]) -> Option<&'static str> {
    known.iter().copied().find(|known| known.eq_ignore_ascii_case(word.trim()))
}

fn key(text: &str) -> StrDeserializer<'_, Problem> {
    text.into_deserializer()
}

macro_rules! whole_numbers {
    ($($method:ident $type:ty),*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Problem> {
            visitor.visit_u64(self.whole_number(<$type>::MAX.into())?)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for Reader<'_> {
    type Error = Problem;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Problem> {
        match self.node.value {
            Value::Null | Value::Blank => visitor.visit_unit(),
            _ => self.deserialize_string(visitor),
        }
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Problem> {
        visitor.visit_str(&self.text("a single value")?)
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Problem> {
        let text = self.text("true or false")?;
        let value = crate::config::values::boolean(&text);
        visitor.visit_bool(value.ok_or(Problem::new(format!("{text:?} is not true or false")))?)
    }

    whole_numbers!(deserialize_u16 u16, deserialize_u32 u32, deserialize_u64 u64);

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Problem> {
        let text = self.text("a number")?;
        let number = text.trim().parse().ok().filter(|number: &f64| number.is_finite());
        let invalid = || Problem::new(format!("expected a number such as 1.25, found {text:?}"));
        visitor.visit_f64(number.ok_or_else(invalid)?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Problem> {
        visitor.visit_some(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Problem> {
        let items = match &self.node.value {
            Value::List(items) => &items[..],
            Value::Blank => &[],
            _ => std::slice::from_ref(self.node),
        };
        visitor.visit_seq(Items { parent: self, rest: items.iter().enumerate() })
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Problem> {
        visitor.visit_map(self.entries(None)?)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Problem> {
        if matches!(self.node.value, Value::Text(_)) && SHORT_FORMS.contains(&name) {
            let only =
                [Entry { key: fields[0].into(), mark: self.node.mark, node: self.node.clone() }];
            let (fields, rest) = (Some(fields), only.iter());
            return visitor.visit_map(Entries { parent: self, fields, rest, current: None });
        }
        visitor.visit_map(self.entries(Some(fields))?)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Problem> {
        let (word, argument) = match &self.node.value {
            Value::Map(entries) if entries.len() == 1 => {
                (Cow::from(&*entries[0].key), Some(&entries[0].node))
            }
            Value::Map(_) => return Err(Problem::new("give each of these its own \"- \" line")),
            _ => (self.text(&format!("one of {}", variants.join(", ")))?, None),
        };
        let unknown = || {
            let advice = suggest(&word, variants.iter().copied());
            Problem::new(format!("unknown value {word:?}; {advice}"))
        };
        let name = spelled_as(&word, variants).ok_or_else(unknown)?;
        visitor.visit_enum(Variant { parent: self, name, argument })
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 u8 f32 char str bytes byte_buf unit unit_struct newtype_struct tuple
        tuple_struct identifier ignored_any
    }
}

struct Items<'a> {
    parent: Reader<'a>,
    rest: std::iter::Enumerate<std::slice::Iter<'a, Node>>,
}

impl<'de> de::SeqAccess<'de> for Items<'_> {
    type Error = Problem;

    fn next_element_seed<S>(&mut self, seed: S) -> Result<Option<S::Value>, Problem>
    where
        S: DeserializeSeed<'de>,
    {
        let Reader { trail, env, .. } = &self.parent;
        let read = |(index, node)| Reader { node, trail: trail.index(index), env }.read(seed);
        self.rest.next().map(read).transpose()
    }
}

struct Entries<'a> {
    parent: Reader<'a>,
    /// The keys of a struct. `None` for a map, whose keys are the user's.
    fields: Option<&'static [&'static str]>,
    rest: std::slice::Iter<'a, Entry>,
    current: Option<&'a Entry>,
}

impl<'de> de::MapAccess<'de> for Entries<'_> {
    type Error = Problem;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Problem> {
        let trail = self.parent.trail;
        for entry in self.rest.by_ref() {
            self.current = Some(entry);
            let word = &*entry.key;
            let Some(fields) = self.fields else {
                let place = |problem| Problem::at(entry.mark, format!("{trail}: {problem}"));
                return seed.deserialize(key(word)).map(Some).map_err(place);
            };
            if matches!(trail, Trail::Root) && word.to_ascii_lowercase().starts_with("x-") {
                continue;
            }
            let Some(field) = spelled_as(word, fields) else {
                // What follows the colon was meant as the value, and may be a secret.
                let (word, advice) = match word.split_once(':') {
                    Some((word, _)) => (format!("{word}:…"), advice_on_colon(word, fields).into()),
                    None => (word.into(), suggest(word, fields.iter().copied())),
                };
                return Err(Problem::at(
                    entry.mark,
                    format!("unknown key {word:?} in {trail}; {advice}"),
                ));
            };
            if !(Reader { node: &entry.node, ..self.parent }).is_unset() {
                return seed.deserialize(key(field)).map(Some);
            }
        }
        Ok(None)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Problem> {
        let entry = self.current.take().ok_or_else(|| Problem::new("a value has no key"))?;
        let trail = self.parent.trail.key(&entry.key);
        Reader { node: &entry.node, trail, env: self.parent.env }.read(seed)
    }
}

/// `name` alone, or `name: argument`.
struct Variant<'a> {
    parent: Reader<'a>,
    name: &'static str,
    argument: Option<&'a Node>,
}

impl<'de> de::EnumAccess<'de> for Variant<'_> {
    type Error = Problem;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self), Problem> {
        Ok((seed.deserialize(key(self.name))?, self))
    }
}

impl<'de> de::VariantAccess<'de> for Variant<'_> {
    type Error = Problem;

    fn unit_variant(self) -> Result<(), Problem> {
        match self.argument.map(|node| &node.value) {
            None | Some(Value::Blank | Value::Null) => Ok(()),
            Some(_) => Err(Problem::new(format!("{0} takes no value; write just {0}", self.name))),
        }
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Problem> {
        let missing = || Problem::new(format!("{0} needs a value; write \"{0}: …\"", self.name));
        let node = self.argument.ok_or_else(missing)?;
        Reader { node, trail: self.parent.trail.key(self.name), env: self.parent.env }.read(seed)
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, _: V) -> Result<V::Value, Problem> {
        Err(self.parent.mismatch("a single value"))
    }

    fn struct_variant<V: Visitor<'de>>(self, _: &[&str], _: V) -> Result<V::Value, Problem> {
        Err(self.parent.mismatch("a single value"))
    }
}

/// For an unknown key with a colon in it. `before` is what comes before that.
fn advice_on_colon(before: &str, fields: &'static [&'static str]) -> &'static str {
    match fields.contains(&"address") && spelled_as(before, fields).is_none() {
        true => "if that is an address, put `address: ` before it",
        false => "put a space after the colon",
    }
}
